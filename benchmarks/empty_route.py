"""The least that FastAPI can do, for the service to be measured against."""

from fastapi import FastAPI

app = FastAPI()


@app.post("/v1/models/fin/expectation")
@app.get("/health/ready")
async def nothing() -> dict[str, int]:
    return {}
