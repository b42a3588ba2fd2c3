"""The harness: LongBench, stored results, throughput and reports."""
