"""What all readers share: bytes, text, limits and the workload under construction."""
