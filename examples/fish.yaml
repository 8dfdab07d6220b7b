# An acoustic tag that pings every half minute or so, heard by fixed hydrophones with synchronised
# clocks. Tracking is in 2-D. Units are SI. docs/settings.md describes every key.

scan_interval: 5.0          # how often a position is written; a ping keeps its own time
propagation_speed: 1565.0
noise_std: 1.0e-3           # of one arrival time
outlier_threshold: 3.0      # arrivals further than this many noise_std from their ping are echoes

prob_detect: 0.15           # that the tag is heard in a scan: scan_interval over the ping interval
clutter_rate: 0.001         # false pings in a scan

acceleration_std: 0.03
prob_survival: 0.9995
birth_rate: 0.0005
birth_region: [[525850, 526300], [2771000, 2771500]]   # UTM, around the hydrophones
birth_velocity_std: 0.5

located_window: 120         # a position counts as located for this long after a ping

# For a finished recording. Without these two, no row depends on a later scan.
smooth: true
min_track_length: 5         # scans with a ping

seed: 1
