from taskbell import Notification


def on_report(notification: Notification) -> None:
    if notification.task_state == "completed":
        print(f"the whole report is {notification.task.artifacts[0].text!r}")
    else:
        print(notification.kind)
