# The recipe of the shipped low-rank weights. docs/training.md explains each field.
method: lowrank
network: {steps: 6, depth: 1, width: 16}
seed: 0
steps: 14000
batch: 2
learning_rate: 0.003
validate_every: 1000
validation_batches: 32
shapes: [
  [64, 32], [64, 32], [128, 32], [128, 32], [128, 32], [128, 32], [256, 32], [256, 32], [256, 32],
  [256, 16], [32, 16], [128, 64],
]
ratio: [0.007, 0.7]
snr: [8, 38]
bank: 4000
