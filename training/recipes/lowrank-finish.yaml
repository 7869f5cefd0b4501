# The second stage of the shipped low-rank weights, on larger fields. It goes on from lowrank.yaml's.
method: lowrank
seed: 1
steps: 4500
batch: 3
optimizer: soap
learning_rate: 0.0006
validate_every: 250
validation_batches: 16
shapes: [
  [64, 32], [128, 32], [128, 32], [128, 32], [256, 32], [256, 32], [256, 32], [256, 16], [32, 16],
  [64, 64], [128, 64], [128, 64], [128, 64], [256, 64], [256, 64], [256, 64],
]
ratio: [0.0008, 0.2]
least_readings: 0.35
snr: [10, 34]
plans: {designed: 62, two-pass: 8, paper: 24, coherence: 2, printed: 2, uniform: 1, per-opd: 1}
benches: 0.03
cultures: 0.85
frames: 0.06
bank: 2000
