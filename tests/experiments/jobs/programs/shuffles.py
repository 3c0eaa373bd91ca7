"""Three shuffles of 4 MB: a skewed one in one wave, one in several, and one under adaptive execution.

Two tiny ones follow each other, and the second is fetched twice.

Then it connects to the Unix socket in its argument, and fetches the first again for each byte that it hears.
"""

import random
import socket
import sys

from pyspark.sql import SparkSession, functions

session = SparkSession.builder.getOrCreate()
context = session.sparkContext
context.setLogLevel("ERROR")
rows = context.range(400, numSlices=2).map(lambda key: (key, random.Random(key).randbytes(10_000)))
skewed = rows.partitionBy(2, lambda key: int(key % 10 == 0))
assert skewed.glom().map(len).collect() == [360, 40]
assert rows.partitionBy(8).keys().sum() == sum(range(400))
keys = context.range(400, numSlices=2).map(lambda key: (key, key))
twice = keys.partitionBy(2).map(lambda pair: (pair[0] // 2, 0)).partitionBy(2)
assert twice.count() == twice.keys().count() == 400  # the second skips both stages that write

secret = functions.expr("aes_encrypt(repeat('x', 1000), '0123456789abcdef')").alias("secret")
table = session.range(4000, numPartitions=2).select("id", secret).repartition("id")
table.write.format("noop").mode("overwrite").save()

with socket.socket(socket.AF_UNIX) as test:
    test.connect(sys.argv[1])
    while test.recv(1):
        test.sendall(b"%d" % skewed.count())
print("all right")
session.stop()
