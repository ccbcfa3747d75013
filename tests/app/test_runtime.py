"""Traps in the libraries under the service."""

import asyncio
import socket

import uvicorn
from threadpoolctl import threadpool_info, threadpool_limits

from rbcv_app.service import Service
from rbcv_app.settings import Settings


def test_the_socket_that_workers_share_does_not_delay_small_replies():
    """asyncio turns Nagle's algorithm off only if the listening socket names its protocol, as uvicorn's must."""

    async def accepted_option():
        found = asyncio.get_running_loop().create_future()

        def connected(_, writer):
            found.set_result(writer.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY))
            writer.close()

        listening = uvicorn.Config("", host="127.0.0.1", port=0, log_config=None).bind_socket()
        async with await asyncio.start_server(connected, sock=listening):
            with socket.create_connection(listening.getsockname()):
                return await found

    assert asyncio.run(accepted_option())


def test_every_blas_pool_is_limited_once_ready(store, stored):
    async def threads_when_ready():
        service = Service(Settings(store=store))
        async with service.running():
            await service.started()
            return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    stored("fin")
    with threadpool_limits(2):
        assert set(asyncio.run(threads_when_ready())) == {1}
