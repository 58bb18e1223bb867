-- name: add_counts
-- batch: minute bigint, name text, label text, value float8
INSERT INTO taskbell_counts AS c (minute, name, label, value) SELECT * FROM batch WHERE TRUE
ON CONFLICT (minute, name, label) DO UPDATE SET value = c.value + excluded.value

-- name: set_gauge
INSERT INTO taskbell_counts (minute, name, label, value) VALUES ($1, $2, '', $3)
ON CONFLICT (minute, name, label) DO UPDATE SET value = excluded.value

-- name: add_health
-- batch: name text, delivered bigint, failed bigint, delivered_at float8, failed_at float8,
-- batch: last_reason text, breaker_until float8
INSERT INTO taskbell_destinations AS d
    (name, delivered, failed, delivered_at, failed_at, last_reason, breaker_until, updated_at)
SELECT *, $1 FROM batch WHERE TRUE
ON CONFLICT (name) DO UPDATE SET
    delivered = d.delivered + excluded.delivered,
    failed = d.failed + excluded.failed,
    delivered_at = GREATEST(d.delivered_at, excluded.delivered_at),
    failed_at = GREATEST(d.failed_at, excluded.failed_at),
    last_reason = coalesce(excluded.last_reason, d.last_reason),
    breaker_until = excluded.breaker_until,
    updated_at = excluded.updated_at

-- name: add_refusals
-- batch: id bigint, trigger_id text, refused_at float8, code text, reason text, peer text
INSERT INTO taskbell_refusals (id, trigger_id, refused_at, code, reason, peer) SELECT * FROM batch

-- name: trim_refusals
DELETE FROM taskbell_refusals WHERE trigger_id = $1 AND id <= (
    SELECT id FROM taskbell_refusals WHERE trigger_id = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)

-- name: refusals
SELECT id, trigger_id, refused_at, code, reason, peer FROM taskbell_refusals ORDER BY id

-- name: counts
SELECT minute, name, label, value FROM taskbell_counts WHERE minute BETWEEN $1 AND $2

-- name: series
SELECT (minute - $1) / $2, name, label,
    CASE WHEN name = 'backlog' THEN max(value) ELSE sum(value) END
FROM taskbell_counts WHERE minute >= $1 GROUP BY 1, 2, 3

-- name: gauge
SELECT value FROM taskbell_counts WHERE minute = 0 AND name = $1 AND label = ''

-- name: count_state
SELECT count(*) FROM (
    SELECT 1 FROM taskbell_deliveries WHERE state BETWEEN $1 AND $1 ORDER BY state, id LIMIT $2
) AS some_of_them

-- name: count_troubled
SELECT (SELECT count(*) FROM taskbell_destinations WHERE paused),
    (SELECT count(*) FROM taskbell_destinations WHERE breaker_until > $1)

-- name: notable_names
SELECT * FROM (SELECT name FROM taskbell_destinations WHERE paused ORDER BY name LIMIT $1) AS paused
UNION SELECT * FROM (
    SELECT name FROM taskbell_destinations WHERE breaker_until IS NOT NULL
    ORDER BY breaker_until DESC LIMIT $1) AS broken
UNION SELECT * FROM (
    SELECT name FROM taskbell_destinations ORDER BY updated_at DESC LIMIT $1) AS recent
UNION SELECT destination FROM taskbell_targets WHERE stream_id = 0 AND state <> 'removed'

-- name: names
-- An endpoint or a handler is listed before its first attempt too.
SELECT * FROM (
    SELECT name FROM taskbell_destinations WHERE name > $1 ORDER BY name LIMIT $2) AS tried
UNION SELECT destination FROM taskbell_targets
    WHERE stream_id = 0 AND state <> 'removed' AND destination > $1
ORDER BY 1 LIMIT $2

-- name: destinations
-- batch: name text
SELECT b.name, d.paused, coalesce(d.delivered, 0), coalesce(d.failed, 0),
    coalesce(d.delivered_at, 0), coalesce(d.failed_at, 0), d.last_reason, d.breaker_until,
    (SELECT count(*) FROM (
        SELECT 1 FROM taskbell_lanes l
        CROSS JOIN taskbell_deliveries q INDEXED BY taskbell_deliveries_queue          -- sqlite
            ON q.lane_id = l.id AND q.state = 'pending'                                -- sqlite
        CROSS JOIN LATERAL (                                                           -- postgres
            SELECT 1 FROM taskbell_deliveries                                          -- postgres
            WHERE lane_id BETWEEN l.id AND l.id AND state = 'pending'                  -- postgres
            ORDER BY lane_id, id LIMIT $1) q                                           -- postgres
        WHERE l.destination = b.name AND l.due_at IS NOT NULL LIMIT $1) AS some_pending)
FROM batch b LEFT JOIN taskbell_destinations d ON d.name = b.name
