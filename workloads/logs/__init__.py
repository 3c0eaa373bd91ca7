"""The logs of programs that ran: Spark, Hadoop and PyTorch."""
