"""Third-party clients. The first argument selects the client, which reads its data from standard input."""

import asyncio
import json
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from zoneinfo import ZoneInfo

import nats
from cronsim import CronSim
from standardwebhooks.webhooks import Webhook


async def publish(url: str, subject: str) -> None:
    """Publishes each line to JetStream, and waits until it is stored."""
    connection = await nats.connect(url)
    for line in sys.stdin.buffer:
        await connection.jetstream().publish(subject, line)
    await connection.close()


def verify(secret: str) -> None:
    """Fails unless the signature of a webhook's request is right."""
    request = json.load(sys.stdin)
    Webhook(secret).verify(request["body"], request["headers"])


def due_times(schedule: str, zone: str, start: int) -> Iterator[int]:
    """Gives each time after the start at which cron runs a job, in seconds since 1970."""
    for time in CronSim(schedule, datetime.fromtimestamp(start, ZoneInfo(zone))):
        # In an hour that comes twice, cronsim may give a time that has passed already.
        if time.timestamp() > start:
            start = int(time.timestamp())
            yield start


def matching_times(schedule: str, zone_name: str, start: int) -> Iterator[int]:
    """Gives the first hundred times at which a zone's clocks match a schedule."""
    zone = ZoneInfo(zone_name)
    earlier = datetime.fromtimestamp(start, zone).replace(tzinfo=None) - timedelta(hours=1)
    times = set()
    for local in islice(CronSim(schedule, earlier), 300):
        for fold in (0, 1):
            time = int(local.replace(tzinfo=zone, fold=fold).timestamp())
            if time > start and datetime.fromtimestamp(time, zone).replace(tzinfo=None) == local:
                times.add(time)
    yield from sorted(times)[:100]


def cron() -> None:
    """Prints the next times of each schedule."""
    answers = []
    for case in json.load(sys.stdin):
        # For a job with a wildcard, cronsim steps by whole hours, and so skips times after a
        # change of the clocks that is not on the hour. Such a job runs whenever the clocks match.
        has_wildcard = any(field.startswith("*") for field in case["schedule"].split()[:2])
        is_off_the_hour = case["zone"] in ("Australia/Lord_Howe", "Pacific/Chatham")
        oracle = matching_times if has_wildcard and is_off_the_hour else due_times
        times = oracle(case["schedule"], case["zone"], case["start"])
        answers.append(list(islice(times, case["count"])))
    json.dump(answers, sys.stdout)


if sys.argv[1] == "cron":
    cron()
elif sys.argv[1] == "publish":
    asyncio.run(publish(*sys.argv[2:]))
else:
    verify(sys.argv[2])
