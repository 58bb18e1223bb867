-- name: add
INSERT INTO taskbell_hosted
    (id, owner, protocol, context_id, state, status_at, body, worker, alive_until, updated_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT DO NOTHING RETURNING id

-- name: save
INSERT INTO taskbell_hosted AS h
    (id, owner, protocol, context_id, state, status_at, body, worker, alive_until, updated_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
ON CONFLICT (id) DO UPDATE SET context_id = excluded.context_id, state = excluded.state,
    status_at = excluded.status_at, body = excluded.body, worker = excluded.worker,
    alive_until = excluded.alive_until, updated_at = excluded.updated_at
WHERE h.owner = excluded.owner AND h.state NOT IN ('completed', 'failed', 'canceled', 'rejected')
RETURNING id

-- name: get
SELECT id, owner, protocol, context_id, state, status_at, body FROM taskbell_hosted
WHERE id = $1 AND owner || '' = $2

-- name: delete
DELETE FROM taskbell_hosted WHERE id = $1 AND owner || '' = $2

-- name: count
SELECT count(*) FROM taskbell_hosted
WHERE owner = $1 AND $2 IN ('', context_id) AND $3 IN ('', state) AND status_at >= $4
    AND state <> 'reserved'

-- name: page
SELECT id, owner, protocol, context_id, state, status_at, body FROM taskbell_hosted
WHERE owner = $1 AND $2 IN ('', context_id) AND $3 IN ('', state) AND status_at >= $4
    AND state <> 'reserved' AND (status_at, id) < ($5, $6)
ORDER BY status_at DESC, id DESC LIMIT $7

-- name: renew
-- One at rest is held for a little longer, until its last event has surely been published.
UPDATE taskbell_hosted SET alive_until = CASE
    WHEN state IN ('reserved', 'submitted', 'working', 'unknown')
        OR updated_at > $3 - CAST(5 AS FLOAT) THEN CAST($2 AS FLOAT) END
WHERE alive_until IS NOT NULL AND worker = $1
RETURNING 1

-- name: orphans
SELECT id, owner, protocol, context_id, state, status_at, body FROM taskbell_hosted
WHERE alive_until IS NOT NULL AND alive_until < $2 AND worker <> $1 LIMIT 20

-- name: own
SELECT id, owner, protocol, context_id, state, status_at, body FROM taskbell_hosted
WHERE alive_until IS NOT NULL AND worker = $1 LIMIT 20

-- name: let_go
UPDATE taskbell_hosted SET alive_until = NULL WHERE id = $1
