"""The steps of the paper's scan, on the arrays of `batch`. The components call them.

progress    the scan that is under way, with `timing` for the order of its reports
birth_plan  what the whole scan says of births: `undetected`, `crowding` and the `screen`
births      a new object from each detection, on the `tiles` of the birth density
candidates  the gated pairs of kernels and detections, after `splitting`, or `pairwise`
evaluation  the messages of one report, and the beliefs that follow
marginals   what is kept of those messages
settled     all of that in one compiled loop, for reports that need no more than a Kalman update
duplicates  two potential objects that are one
declaration likely objects as Stone Soup tracks
"""
