"""Works off the lanes: to webhooks and handlers, in order, with retries and dead letters."""
