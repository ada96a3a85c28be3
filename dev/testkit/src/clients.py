"""Third-party clients. The first argument selects the client, which reads its data from standard input."""

import asyncio
import json
import sys

import nats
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


if sys.argv[1] == "publish":
    asyncio.run(publish(*sys.argv[2:]))
else:
    verify(sys.argv[2])
