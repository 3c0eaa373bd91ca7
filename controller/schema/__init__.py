"""What users send and see: requests, replies, errors, the fabric file and the rules."""
