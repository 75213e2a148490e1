"""An outside agent, over standard streams and then over HTTP."""

import asyncio
import os
import sys

import httpx2
from mcp import Client, StdioServerParameters
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client

program, url = sys.argv[1:]


async def steer(transport, number):
    async with Client(transport) as client:
        async def call(tool, fails=False, **arguments):
            result = await client.call_tool(tool, arguments)
            assert result.is_error == fails, result
            return result.content[0].text

        names = {tool.name for tool in (await client.list_tools()).tools}
        assert {"send", "list_groups", "run_workflow"} <= names and "approve" not in names, names
        assert "main" in await call("list_groups")
        assert await call("send", text=f"hello {number}") == f"echo: hello {number}"
        later = await call("send", text="/sh sleep 1; echo late", wait_seconds=0)
        assert await call("wait", seq=int(later.split()[-1].strip(".)"))) == "late"
        assert "Did you mean `main`" in await call("send", fails=True, group="mian", text="x")
        assert "no tool" in await call("approve", fails=True)
        await call("add_task", schedule="0 9 1 1 *", prompt="x")
        await call("pause_task", id=number)
        await call("run_workflow", name="w")
        await call("cancel_run", id=number)


async def main():
    await steer(stdio_client(StdioServerParameters(command=program, args=["mcp"], env=dict(os.environ))), 1)
    async with httpx2.AsyncClient(headers={"Authorization": "Bearer " + os.environ["CREEL_API_TOKEN"]}, timeout=90) as http:
        await steer(streamable_http_client(url + "/api/v1/mcp", http_client=http), 2)


asyncio.run(main())
