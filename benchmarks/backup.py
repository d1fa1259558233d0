"""Time and peak memory of `backup` and `restore`, beside Redis's own snapshot of the same data. Linux only.

It stores one real template under many ids, in a Valkey of its own on loopback that keeps no log.
100,000 take 3 GB of memory there, and twice that on disk.
"""

import argparse
import asyncio
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import whosebeat as wb
from whosebeat.matching.stored_templates import dump_template
from whosebeat_services.base import sealing
from whosebeat_services.base.settings import Settings
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.operations.backups.entries import Template
from whosebeat_services.operations.backups.writer import Writer
from whosebeat_services.stores import encryption_keys, redis_client


def measure(settings: Settings, *arguments: str | Path) -> None:
    command, started, peak_kb = [sys.executable, "-m", "whosebeat_services", *arguments], time.monotonic(), 0
    with subprocess.Popen(command, env=os.environ | settings.to_environment()) as process:
        while process.poll() is None:
            if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                peak_kb = int(found[1])
            time.sleep(0.05)
    if process.returncode:
        sys.exit(process.returncode)
    print(f"{arguments[0]}: {time.monotonic() - started:.1f} s, {peak_kb / 1000:.0f} MB", flush=True)


async def main(count: int, folder: Path) -> None:
    record = Path(os.environ["WHOSEBEAT_DATA"]) / "mitdb" / "101"
    data = dump_template(wb.enroll(wb.read(record).slice(0, 60)))
    async with (
        local_redis(folder, {"appendonly": "no"}) as (url, _),
        await redis_client.connect(url) as redis,
    ):
        settings = Settings(redis=url, encryption_keys=encryption_keys.new_key())
        sealing.use_keys(encryption_keys.read_keys(settings, folder))
        await encryption_keys.register_keys(redis)
        for first in range(0, count, 100):
            page = [Template(f"p{number}", data) for number in range(first, min(count, first + 100))]
            await Writer(redis, set(), set()).write(page)
        started = time.monotonic()
        await redis.bgsave()
        while (await redis.info("persistence"))["rdb_bgsave_in_progress"]:
            await asyncio.sleep(0.1)
        print(f"Redis's BGSAVE: {time.monotonic() - started:.1f} s", flush=True)
        measure(settings, "backup", folder / "backup")
        await redis.flushall()
        measure(settings, "restore", folder / "backup")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--templates", type=int, default=100_000)
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(parser.parse_args().templates, Path(scratch)))
