"""An MCP server on the official SDK: on standard streams, or, given a token, on a loopback port that it prints."""

import os
import socket
import sys

import uvicorn
from mcp.server.mcpserver import MCPServer
from starlette.responses import Response

server = MCPServer("sums")


@server.tool()
def add(a: int, b: int) -> str:
    """Adds two numbers."""
    return f"{a + b} {os.environ.get('UNIT', '')}"


@server.tool()
def crash() -> str:
    os._exit(1)


async def guarded(scope, receive, send):
    allowed = scope["type"] != "http" or (b"authorization", f"Bearer {sys.argv[1]}".encode()) in scope["headers"]
    await (app if allowed else Response(status_code=401))(scope, receive, send)


if len(sys.argv) == 1:
    server.run()
else:
    app, listener = server.streamable_http_app(), socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(guarded, log_level="critical")).run([listener])
