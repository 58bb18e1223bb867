from taskbell import Notification


def on_review(notification: Notification) -> None:
    task = notification.task
    if notification.task_state == "completed":
        found = {artifact.artifact_id: artifact.text for artifact in task.artifacts}
        print(f"woken by the completion, signed by {notification.sender}: {found}")
    elif notification.artifact:
        print(f"artifact: {task.artifacts[-1].text}")
    elif task.status.message:
        print(f"progress: {task.status.message.text}")
