"""Routes for the history of deliveries, and for repairing them."""

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError

from taskbell.model.times import utc
from taskbell.operations import Operations, finish
from taskbell.server import schemas
from taskbell.server.web import (
    NEEDS_KEY,
    TheEngine,
    ThePage,
    json_response,
    list_response,
    read_bytes,
    takes,
)
from taskbell.store.history import DeliveryFilter
from taskbell.store.records import DeliveryState

router = APIRouter(prefix="/v1/deliveries", dependencies=[NEEDS_KEY])

_TAKES_SELECTION = takes(schemas.Selection.model_json_schema())


@router.get("", response_model=schemas.Items[schemas.Delivery])
async def list_deliveries(
    page: ThePage,
    engine: TheEngine,
    state: DeliveryState | None = None,
    task_id: str | None = None,
    destination: str | None = None,
    kind: str | None = None,
) -> Response:
    where = DeliveryFilter(state, task_id or None, destination or None, kind or None)
    return list_response(await engine.operations.deliveries(where, page))


@router.post("/replay", response_model=schemas.Repaired, openapi_extra=_TAKES_SELECTION)
async def replay_deliveries(request: Request, engine: TheEngine) -> Response:
    """Sends dead letters again, in order and under their first ids. `{}` selects them all."""
    operations = engine.operations
    done = await finish(operations.replay(await _selection(request, operations)))
    return json_response(done._asdict())


@router.get("/{delivery_id}", response_model=schemas.DeliveryWithAttempts)
async def get_delivery(delivery_id: str, engine: TheEngine) -> Response:
    return json_response(await engine.operations.delivery(delivery_id))


async def _selection(request: Request, operations: Operations) -> DeliveryFilter:
    try:
        given = schemas.Selection.model_validate_json(await read_bytes(request))
    except ValidationError as error:
        raise RequestValidationError(error.errors()) from None
    since, until = (utc(time).timestamp() if time else None for time in (given.since, given.until))
    where = DeliveryFilter(given.state, given.task_id, given.destination, given.kind, since, until)
    return where if given.ids is None else await operations.only(given.ids, where)
