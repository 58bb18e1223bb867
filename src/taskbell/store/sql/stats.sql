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

-- name: backlog
SELECT count(*) FROM taskbell_deliveries WHERE state = 'pending'

-- name: count_dead
SELECT count(*) FROM (SELECT 1 FROM taskbell_deliveries WHERE state = 'dead' LIMIT $1) AS some_dead

-- name: destinations
-- Those that need attention come first; the rest are the most recently used.
SELECT name, paused, delivered, failed, delivered_at, failed_at, last_reason, breaker_until,
    (SELECT count(*) FROM (
        SELECT 1 FROM taskbell_lanes l CROSS JOIN taskbell_deliveries q
        INDEXED BY taskbell_deliveries_queue                                           -- sqlite
        WHERE l.destination = d.name AND l.due_at IS NOT NULL
            AND q.lane_id = l.id AND q.state = 'pending' LIMIT $2) AS some_pending)
FROM (
    SELECT * FROM taskbell_destinations WHERE paused
    UNION SELECT * FROM (SELECT * FROM taskbell_destinations ORDER BY updated_at DESC LIMIT $1) AS r
) AS d
ORDER BY paused DESC, failed_at > delivered_at DESC, updated_at DESC
