# The recipe of the shipped ISTA weights. docs/training.md explains each field.
method: ista
network: {layers: 10, width: 16}
seed: 0
steps: 4000
batch: 3
learning_rate: 0.006
validate_every: 200
validation_batches: 12
shapes: [[32, 32], [64, 32], [128, 16], [128, 32], [256, 16], [256, 32]]
ratio: [0.001, 1.0]
least_readings: 0.4
snr: [5, 40]
plans: {designed: 36, two-pass: 8, paper: 44, coherence: 4, printed: 4, uniform: 2, per-opd: 2}
benches: 0.15
