-- name: all
SELECT id, purpose, algorithm, generation, public_jwk, created_at, signs_from, retired_at, sealed
FROM taskbell_keys ORDER BY purpose, algorithm, generation

-- name: add
INSERT INTO taskbell_keys
    (id, purpose, algorithm, generation, public_jwk, created_at, signs_from, retired_at, sealed)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING RETURNING id

-- name: start_signing
UPDATE taskbell_keys SET signs_from = $2 WHERE id = $1

-- name: retire
UPDATE taskbell_keys SET retired_at = $2, sealed = CAST('' AS BYTEA) WHERE id = $1

-- name: oldest_delivery
SELECT accepted_at FROM taskbell_events
WHERE id = (SELECT min(event_id) FROM taskbell_deliveries)
