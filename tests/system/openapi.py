"""Checks an OpenAPI document, and real exchanges against it. Both come as JSON on standard input."""

import json
import sys

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

document, exchanges = json.load(sys.stdin)
OpenAPIV31SpecValidator(document).validate()
components = document["components"]


def faults(described, media, value):
    schema = described["content"][media]["schema"]
    return list(Draft202012Validator({"allOf": [schema], "components": components}).iter_errors(value))


for exchange in exchanges:
    operation = document["paths"][exchange["route"]][exchange["method"].lower()]
    answers, status, body = operation["responses"], exchange["status"], exchange["answer"]
    if status >= 300:
        found = faults(components["responses"]["Problem"], "application/problem+json", body)
    else:
        answer = answers.get(str(status)) or answers["2XX"]
        found = [fault for media in answer.get("content", []) for fault in faults(answer, media, body)]
        assert "content" in answer or body == "", exchange
    if exchange["request"] is not None and "application/json" in operation["requestBody"]["content"]:
        wrong = faults(operation["requestBody"], "application/json", exchange["request"])
        assert bool(wrong) == (status == 422), (exchange, wrong)
    assert not found, (exchange, found)
