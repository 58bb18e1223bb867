"""A2A 1.0 events, briefly."""


def status(task_id, state="working", text=None):
    body = {"state": "TASK_STATE_" + state.upper().replace("-", "_")}
    if text is not None:
        body["message"] = {
            "messageId": f"m-{text}",
            "role": "ROLE_AGENT",
            "parts": [{"text": text}],
        }
    return {"statusUpdate": {"taskId": task_id, "contextId": "ctx", "status": body}}


def chunk(task_id, text, *, append=True, last=False):
    artifact = {"artifactId": "report", "parts": [{"text": text}]}
    update = {"taskId": task_id, "contextId": "ctx", "artifact": artifact}
    return {"artifactUpdate": update | {"append": append, "lastChunk": last}}


def story(task_id, words=("one ", "two ", "three")):
    """A whole task: working, an artifact in chunks, completed."""
    chunks = [
        chunk(task_id, word, append=n > 0, last=n == len(words) - 1) for n, word in enumerate(words)
    ]
    return [status(task_id), *chunks, status(task_id, "completed")]
