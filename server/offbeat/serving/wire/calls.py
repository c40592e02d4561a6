"""What every RPC shares: knowing the caller, taking turns, and turning errors into status codes.

Handlers take and give bytes, so that a message that does not parse gets a proper answer too.
"""

import asyncio
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from offbeat.serving import logs
from offbeat.serving.access import Caller
from offbeat.serving.service import Call, Service
from offbeat_proto import transport
from offbeat_proto.errors import InputError

Request = TypeVar("Request", bound=Message)

INLINE_BYTES = 2**16
"""A hop to a thread costs more than a short chunk does, so only longer ones and slow models leave the event loop."""

_LINGER_SECONDS = 1.0


def unary(service: Service, kind: type[Request], answer: Callable[[Caller, Request], Awaitable[Message]]) -> Any:
    async def handle(payload: bytes, context: Any) -> bytes:
        caller = None
        try:
            caller = _identify(service, context)
            return (await answer(caller, kind.FromString(payload))).SerializeToString()
        except Exception as error:
            code, message, reason = refusal(service, error, caller, context.peer())
        return await context.abort(code, message, ((transport.REASON_KEY, reason),))

    return grpc.unary_unary_rpc_method_handler(handle)


def streaming(
    service: Service,
    answer: Callable[[Call, bytes], bytes | Awaitable[bytes]],
    farewell: Callable[[Call], Message | None],
) -> Any:
    """Reads a request only once the last answer is out.

    So a client that stops reading is slowed by flow control, and nothing queues here.
    """

    async def handle(_: object, context: Any) -> None:
        call = caller = None
        try:
            call = service.begin(caller := _identify(service, context))
            try:
                while call.leaving is None:
                    call.reading = True
                    payload = await context.read()
                    call.reading, call.active = False, perf_counter()
                    if payload is grpc.aio.EOF:
                        return
                    response = answer(call, payload)
                    if not isinstance(response, bytes):
                        response = await response
                    # Under load this lets all waiting chunks be classified in a row, and then all be written,
                    # which keeps each kind of work in the CPU's caches.
                    await asyncio.sleep(0)
                    await context.write(response)
            except asyncio.CancelledError:
                if call.leaving is None or context.cancelled():
                    raise
                if not call.reading:
                    # Its client does not read, or a thread still has its stream: there can be no farewell.
                    raise call.leaving from None
            if (last := farewell(call)) is not None:
                service.end(call)
                await context.write(last.SerializeToString())
                # Many clients drop a message that they have not yet read once an error follows it.
                await asyncio.sleep(min(_LINGER_SECONDS, service.settings.grace / 2))
            raise call.leaving
        except grpc.aio.InternalError:
            # The client went away in the middle of an answer.
            return
        except Exception as error:
            _set_status(context, *refusal(service, error, caller, context.peer()))
        finally:
            if call is not None:
                service.end(call)

    return grpc.stream_stream_rpc_method_handler(handle)


def refusal(service: Service, error: Exception, caller: Caller | None, peer: str = "") -> tuple[Any, str, str]:
    """Counts and logs an error, and gives its code, message and reason."""
    if isinstance(error, DecodeError):
        error = InputError("the request is no valid message for this call")
    code, message, reason = transport.to_status(error)
    if reason == "moved":
        return code, message, reason
    who = {"caller": caller and caller.name, **({"peer": peer} if peer else {})}
    if reason == "internal":
        logs.error("call failed", **who, **logs.fault(error))
    else:
        logs.warning("call refused", **who, reason=reason, cause=message)
    service.refusals[reason] += 1
    return code, message, reason


def _identify(service: Service, context: Any) -> Caller:
    authorization = next((value for key, value in context.invocation_metadata() if key == "authorization"), None)
    certified = None
    if service.settings.tls_client_ca:
        certificate = context.auth_context()
        names = [*certificate.get("x509_subject_alternative_name", ()), *certificate.get("x509_common_name", ())]
        certified = names[0].decode(errors="replace") if names else None
    return service.guard.identify(authorization, certified)


def _set_status(context: Any, code: Any, message: str, reason: str) -> None:
    """Unlike `context.abort`, this raises nothing that would keep the call's frames alive."""
    context.set_code(code)
    context.set_details(message)
    context.set_trailing_metadata(((transport.REASON_KEY, reason),))
