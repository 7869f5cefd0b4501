"""The table of methods, with their options. Each method has a file or a folder of its own."""
