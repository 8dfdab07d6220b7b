scan_interval: 1
propagation_speed: 1500
noise_std: 0.0001
prob_detect: 0.9
clutter_rate: 0.1
prob_survival: 0.99
birth_rate: 0.05
smooth: true
cluster_gap: 0.0003
birth_region: [[0, 100], [0, 100]]
acceleration_std: 0.05
birth_velocity_std: 1
