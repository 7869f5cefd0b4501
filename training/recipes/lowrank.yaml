# The recipe of the shipped low-rank weights. docs/training.md explains each field.
method: lowrank
network: {steps: 4, depth: 2, width: 16}
seed: 0
steps: 16000
batch: 2
learning_rate: 0.003
validate_every: 1000
validation_batches: 32
shapes: [[64, 32], [128, 32], [128, 32], [256, 32]]
ratio: [0.008, 0.6]
snr: [8, 38]
bank: 4000
