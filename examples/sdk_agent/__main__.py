"""The SDK's own client starts a task on an a2a-sdk agent, and a `taskbell serve` trigger gets it.

Run it from the repository's root: python -m examples.sdk_agent
"""

import asyncio
import os
import secrets
import tempfile
from pathlib import Path

import httpx
import uvicorn
from a2a.client import ClientConfig, create_client
from a2a.helpers import new_text_message
from a2a.types import Role, SendMessageRequest

from examples.local import Server, free_port
from examples.sdk_agent.agent import agent_app
from taskbell import Taskbell


async def start_task(agent_url: str, webhook: str, token: str) -> None:
    async with httpx.AsyncClient(trust_env=False) as http:
        config = ClientConfig(httpx_client=http, streaming=False, polling=True)
        client = await create_client(agent_url, config)
        request = SendMessageRequest(message=new_text_message("Q3", role=Role.ROLE_USER))
        request.configuration.task_push_notification_config.url = webhook
        request.configuration.task_push_notification_config.token = token
        async for answer in client.send_message(request):
            print(f"  client | started task {answer.task.id}, and does not wait for it")


async def main(scratch: str) -> None:
    token = os.environ["REPORT_TOKEN"] = secrets.token_urlsafe()
    port = free_port()
    agent_url = f"http://127.0.0.1:{port}"
    app = agent_app(agent_url, Taskbell(f"{scratch}/agent.db", dev=True))
    agent = uvicorn.Server(uvicorn.Config(app, port=port, log_level="warning", ws="none"))

    with Server("receiver", Path(__file__).parent, scratch) as receiver:
        serving = asyncio.create_task(agent.serve())
        while not agent.started:
            await asyncio.sleep(0.05)
        await start_task(agent_url, f"{receiver.url}/hooks/reports", token)
        await asyncio.to_thread(receiver.show_until, "the whole report")
        agent.should_exit = True
        await serving


with tempfile.TemporaryDirectory() as folder:
    asyncio.run(main(folder))
