# Beaked whales' clicks on small hydrophone arrays on the sea floor. Units are SI.
# docs/settings.md describes every key.

scan_interval: 7.0          # a whale clicks about 15 times in a scan
propagation_speed: 1488.4
noise_std: 1.0e-5           # of a clustered delay; covers the pairs' biases too

# Make one detection of each animal's clicks in a scan, and drop lone clicks.
cluster_gap: 2.5e-5
cluster_min_size: 2

prob_detect: 0.9            # on one pair, while the whale is audible on that array
clutter_rate: 0.1           # false clusters on one pair in a scan

# A whale that turns away is lost to a whole array, often for minutes. Chances for one scan.
audible_prob_on: 0.08
audible_prob_off: 0.1

# Instruments and pingers repeat their delays for hours. `past` is the causal choice.
learn_clutter: whole_file

acceleration_std: 0.04
max_speed: 3.0              # on each axis; keeps a silent track from racing away
prob_survival: 0.998
birth_rate: 0.005
birth_region: [[-2500, 2500], [-2500, 2500], [-1400, -200]]
birth_velocity_std: 1.0
bounds: [[null, null], [null, null], [-1450, 0]]   # the sea floor and the surface

# For a finished recording. Without these two, and with `learn_clutter: past`, no row depends on a
# later scan.
smooth: true
min_track_length: 10        # scans with a detection

seed: 1
