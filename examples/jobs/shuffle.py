"""An ordinary PySpark script, which knows nothing of cofair. It shuffles random rows and checks them."""

import argparse
import random
import time
import zlib

from pyspark import SparkContext

ROW_BYTES = 10_000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--megabytes", type=float, default=4)
parser.add_argument("--rounds", type=int, default=3, help="how often the shuffle's output is read")
parser.add_argument("--pause", type=float, default=0.0, help="seconds between rounds")
args = parser.parse_args()


def row(key):
    return key, random.Random(key).randbytes(ROW_BYTES)


def checksum(pair):
    return zlib.crc32(pair[1])


rows = round(args.megabytes * 1e6 / ROW_BYTES)
expected = sum(checksum(row(key)) for key in range(rows))
with SparkContext(appName="shuffle") as spark:
    spark.setLogLevel("ERROR")
    shuffled = spark.range(rows).map(row).partitionBy(spark.defaultParallelism)
    for _ in range(args.rounds):
        began = time.perf_counter()
        total = shuffled.map(checksum).sum()
        if total != expected:
            raise SystemExit(f"the checksum is {total}, and should be {expected}")
        print(f"{rows} rows in {time.perf_counter() - began:.2f} s, and their checksum is right")
        time.sleep(args.pause)
