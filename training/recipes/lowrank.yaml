# The recipe of the shipped low-rank weights. docs/training.md explains each field.
method: lowrank
network: {steps: 6, depth: 1, width: 16, doubt: 8}
seed: 0
steps: 20000
batch: 2
learning_rate: 0.003
validate_every: 1000
validation_batches: 32
shapes: [
  [64, 32], [64, 32], [128, 32], [128, 32], [128, 32], [256, 32], [256, 32], [256, 32], [256, 32],
  [256, 16], [32, 16], [256, 64],
]
ratio: [0.001, 0.5]
least_readings: 0.4
snr: [8, 38]
plans: {designed: 40, two-pass: 22, paper: 30, coherence: 3, printed: 3, uniform: 1, per-opd: 1}
benches: 0.2
bank: 5000
