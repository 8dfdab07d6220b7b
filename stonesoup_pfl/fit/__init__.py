"""What a run shows about its model: a sample of its scans as arrays, and estimates from that."""
