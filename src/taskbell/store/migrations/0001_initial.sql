-- Times are Unix seconds. All ids come from one counter, taken while the stream is locked, so that
-- within a stream the order of ids is the order of commits.
CREATE SEQUENCE taskbell_ids;                                                          -- postgres
CREATE TABLE taskbell_ids (last BIGINT NOT NULL);                                      -- sqlite
INSERT INTO taskbell_ids VALUES (0);                                                   -- sqlite

-- An ordered run of events: one task, or one topic of named events. trigger_id is '' if published.
CREATE TABLE taskbell_streams (
    id         BIGINT PRIMARY KEY,                                                     -- postgres
    id         INTEGER PRIMARY KEY,                                                    -- sqlite
    trigger_id TEXT NOT NULL,
    task_id    TEXT NOT NULL,
    topic      TEXT NOT NULL,
    length     BIGINT NOT NULL,
    state      TEXT,
    closed     BOOLEAN NOT NULL,           -- A poll has brought the whole ended task.
    digest     BYTEA,                      -- Of the latest body received.
    updated_at DOUBLE PRECISION NOT NULL,
    review_at  DOUBLE PRECISION NOT NULL   -- Trails updated_at, so appends leave its index alone.
);
CREATE UNIQUE INDEX taskbell_streams_by_key ON taskbell_streams (task_id, trigger_id, topic);
CREATE INDEX taskbell_streams_by_review ON taskbell_streams (review_at);

CREATE TABLE taskbell_events (
    id          BIGINT PRIMARY KEY,                                                    -- postgres
    id          INTEGER PRIMARY KEY,                                                   -- sqlite
    stream_id   BIGINT NOT NULL,
    position    BIGINT NOT NULL,
    trigger_id  TEXT NOT NULL,
    uid         TEXT NOT NULL,
    kind        TEXT NOT NULL,
    dialect     TEXT NOT NULL,
    sender      TEXT,
    traceparent TEXT,
    accepted_at DOUBLE PRECISION NOT NULL,
    body        BYTEA NOT NULL             -- Empty for "the task as it stands at this position".
);
CREATE UNIQUE INDEX taskbell_events_by_stream ON taskbell_events (stream_id, position);
CREATE INDEX taskbell_events_received ON taskbell_events (id) WHERE trigger_id <> '';
CREATE INDEX taskbell_events_by_trigger ON taskbell_events (trigger_id, id) WHERE trigger_id <> '';

-- Digests of sender ids, signed bodies, JWT ids and idempotency keys.
CREATE TABLE taskbell_seen (
    key        BYTEA PRIMARY KEY,
    uid        TEXT NOT NULL,
    digest     BYTEA,
    expires_at DOUBLE PRECISION NOT NULL
)
WITHOUT ROWID                                                                          -- sqlite
;
CREATE INDEX taskbell_seen_by_expiry ON taskbell_seen (expires_at);

-- A push config, an endpoint or a trigger's handler. stream_id 0 means every stream of trigger_id.
CREATE TABLE taskbell_targets (
    id          BIGINT PRIMARY KEY,                                                    -- postgres
    id          INTEGER PRIMARY KEY,                                                   -- sqlite
    stream_id   BIGINT NOT NULL,
    trigger_id  TEXT NOT NULL,
    owner       TEXT NOT NULL,
    name        TEXT NOT NULL,
    state       TEXT NOT NULL,             -- active, gone (it answered 410) or removed
    destination TEXT NOT NULL,
    kinds       TEXT NOT NULL,
    patience    DOUBLE PRECISION,
    sealed      BYTEA NOT NULL
);
CREATE UNIQUE INDEX taskbell_targets_by_key ON taskbell_targets (stream_id, trigger_id, owner, name);

-- One stream to one target. due_at is NULL while nothing is pending; under a lease it is the lease's
-- end, so that taking over from a dead worker is an ordinary claim.
CREATE TABLE taskbell_lanes (
    id          BIGINT PRIMARY KEY,                                                    -- postgres
    id          INTEGER PRIMARY KEY,                                                   -- sqlite
    stream_id   BIGINT NOT NULL,
    target_id   BIGINT NOT NULL,
    destination TEXT NOT NULL,
    due_at      DOUBLE PRECISION,
    lease       BIGINT,                    -- The fencing token.
    tail        BIGINT NOT NULL,           -- The delivery appended last.
    revision    BIGINT NOT NULL,           -- Counts every other change that its worker must notice.
    settled_at  DOUBLE PRECISION
);
CREATE UNIQUE INDEX taskbell_lanes_by_stream ON taskbell_lanes (stream_id, target_id);
CREATE INDEX taskbell_lanes_due ON taskbell_lanes (destination, due_at) WHERE due_at IS NOT NULL;

-- The last five columns are the latest attempt. Failed ones are also kept in taskbell_attempts.
CREATE TABLE taskbell_deliveries (
    id           BIGINT PRIMARY KEY,                                                   -- postgres
    id           INTEGER PRIMARY KEY,                                                  -- sqlite
    event_id     BIGINT NOT NULL,
    lane_id      BIGINT NOT NULL,
    state        TEXT NOT NULL,
    since        DOUBLE PRECISION NOT NULL,  -- Accepted or replayed.
    attempts     INTEGER NOT NULL DEFAULT 0,
    failures     INTEGER NOT NULL DEFAULT 0, -- Since `since`.
    strikes      INTEGER NOT NULL DEFAULT 0, -- Failures while its URL accepted others.
    denied_at    DOUBLE PRECISION,           -- When a run of 401, 403 or 404 began.
    attempted_at DOUBLE PRECISION,
    duration     DOUBLE PRECISION,
    status       INTEGER,
    reason       TEXT,
    answer       TEXT
);
CREATE INDEX taskbell_deliveries_queue ON taskbell_deliveries (lane_id, id) WHERE state = 'pending';
CREATE INDEX taskbell_deliveries_by_state ON taskbell_deliveries (state, id);
CREATE INDEX taskbell_deliveries_by_event ON taskbell_deliveries (event_id);

CREATE TABLE taskbell_attempts (
    delivery_id  BIGINT NOT NULL,
    number       INTEGER NOT NULL,
    attempted_at DOUBLE PRECISION NOT NULL,
    duration     DOUBLE PRECISION NOT NULL,
    status       INTEGER,
    reason       TEXT,
    answer       TEXT,
    PRIMARY KEY (delivery_id, number)
);

CREATE TABLE taskbell_destinations (
    name          TEXT PRIMARY KEY,
    paused        BOOLEAN NOT NULL DEFAULT FALSE,
    reset_at      DOUBLE PRECISION NOT NULL DEFAULT 0,  -- An operator said to try it again.
    next_slot     DOUBLE PRECISION NOT NULL DEFAULT 0,  -- Of its rate limit.
    delivered     BIGINT NOT NULL DEFAULT 0,
    failed        BIGINT NOT NULL DEFAULT 0,
    delivered_at  DOUBLE PRECISION NOT NULL DEFAULT 0,
    failed_at     DOUBLE PRECISION NOT NULL DEFAULT 0,
    last_reason   TEXT,
    breaker_until DOUBLE PRECISION,
    updated_at    DOUBLE PRECISION NOT NULL
);
CREATE INDEX taskbell_destinations_by_age ON taskbell_destinations (updated_at);
CREATE INDEX taskbell_destinations_paused ON taskbell_destinations (name) WHERE paused;
CREATE INDEX taskbell_destinations_broken ON taskbell_destinations (breaker_until)
    WHERE breaker_until IS NOT NULL;

-- Events published inside a caller's transaction, until a node moves them into their streams.
CREATE TABLE taskbell_staged (                                                         -- postgres
    id      BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,                           -- postgres
    task_id TEXT NOT NULL,                                                             -- postgres
    topic   TEXT NOT NULL,                                                             -- postgres
    entry   BYTEA NOT NULL                                                             -- postgres
);                                                                                     -- postgres
CREATE INDEX taskbell_staged_by_stream ON taskbell_staged (task_id, topic);            -- postgres

CREATE TABLE taskbell_keys (
    id         TEXT PRIMARY KEY,
    purpose    TEXT NOT NULL,
    algorithm  TEXT NOT NULL,
    generation INTEGER NOT NULL,
    public_jwk TEXT NOT NULL,
    created_at DOUBLE PRECISION NOT NULL,
    signs_from DOUBLE PRECISION NOT NULL,
    retired_at DOUBLE PRECISION,
    sealed     BYTEA NOT NULL,
    UNIQUE (purpose, algorithm, generation)
);

-- Work that we started on other agents.
CREATE TABLE taskbell_calls (
    id         TEXT PRIMARY KEY,
    trigger_id TEXT NOT NULL,
    topic      TEXT NOT NULL,
    task_id    TEXT,                       -- NULL until the agent names it.
    replied_to BIGINT NOT NULL,            -- The stream's length when we last replied.
    replied_at DOUBLE PRECISION NOT NULL,
    poll_at    DOUBLE PRECISION,           -- NULL once there is nothing to ask.
    created_at DOUBLE PRECISION NOT NULL,
    sealed     BYTEA NOT NULL
);
CREATE INDEX taskbell_calls_due ON taskbell_calls (poll_at) WHERE poll_at IS NOT NULL;
CREATE INDEX taskbell_calls_by_age ON taskbell_calls (created_at) WHERE poll_at IS NULL;

-- The tasks of the agent that we host.
CREATE TABLE taskbell_hosted (
    id          TEXT PRIMARY KEY,
    owner       TEXT NOT NULL,
    protocol    TEXT NOT NULL,
    context_id  TEXT NOT NULL,
    state       TEXT NOT NULL,
    status_at   DOUBLE PRECISION NOT NULL,
    worker      BIGINT,
    alive_until DOUBLE PRECISION,          -- Set until the task comes to rest and that is published.
    updated_at  DOUBLE PRECISION NOT NULL,
    body        BYTEA NOT NULL
);
CREATE INDEX taskbell_hosted_by_owner ON taskbell_hosted (owner, status_at, id);
CREATE INDEX taskbell_hosted_running ON taskbell_hosted (alive_until) WHERE alive_until IS NOT NULL;
CREATE INDEX taskbell_hosted_by_age ON taskbell_hosted (updated_at);

-- Small facts by name. NULL never expires.
CREATE TABLE taskbell_notes (
    name       TEXT PRIMARY KEY,
    value      TEXT NOT NULL,
    expires_at DOUBLE PRECISION
);
CREATE INDEX taskbell_notes_by_expiry ON taskbell_notes (expires_at) WHERE expires_at IS NOT NULL;

-- Counts by the minute; minute 0 holds the totals.
CREATE TABLE taskbell_counts (
    minute BIGINT NOT NULL,
    name   TEXT NOT NULL,
    label  TEXT NOT NULL,
    value  DOUBLE PRECISION NOT NULL,
    PRIMARY KEY (minute, name, label)
)
WITHOUT ROWID                                                                          -- sqlite
;

CREATE TABLE taskbell_refusals (
    id         BIGINT PRIMARY KEY,                                                     -- postgres
    id         INTEGER PRIMARY KEY,                                                    -- sqlite
    trigger_id TEXT NOT NULL,
    refused_at DOUBLE PRECISION NOT NULL,
    code       TEXT NOT NULL,
    reason     TEXT NOT NULL,
    peer       TEXT
);
CREATE INDEX taskbell_refusals_by_trigger ON taskbell_refusals (trigger_id, id);
