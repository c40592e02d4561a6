"""The floor: a grpc.aio stream that sends back each message's bytes, without even parsing them.

Its arguments are the address, and for TLS a key and a certificate.
"""

import asyncio
import sys
from pathlib import Path

import grpc


async def echo(_, context):
    while (payload := await context.read()) is not grpc.aio.EOF:
        await context.write(payload)


async def main(address, pair):
    methods = {"Stream": grpc.stream_stream_rpc_method_handler(echo)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("echo.Echo", methods)])
    if pair:
        server.add_secure_port(address, grpc.ssl_server_credentials([pair]))
    else:
        server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], [Path(each).read_bytes() for each in sys.argv[2:]]))
