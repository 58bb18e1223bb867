-- name: lock
SELECT pg_advisory_xact_lock(hashtext('taskbell migrations'))                          -- postgres
SELECT 1                                                                               -- sqlite

-- name: exists
SELECT 1 FROM pg_class                                                                 -- postgres
WHERE relname = 'taskbell_migrations' AND pg_table_is_visible(oid)                     -- postgres
SELECT 1 FROM sqlite_master WHERE name = 'taskbell_migrations'                         -- sqlite

-- name: create
CREATE TABLE taskbell_migrations (version INTEGER PRIMARY KEY)

-- name: version
SELECT coalesce(max(version), 0) FROM taskbell_migrations

-- name: record
INSERT INTO taskbell_migrations VALUES ($1)

-- name: touch
-- Always a change, or SQLite would write nothing and so prove nothing.
INSERT INTO taskbell_notes AS n (name, value) VALUES ('ping', 'a')
ON CONFLICT (name) DO UPDATE SET value = CASE n.value WHEN 'a' THEN 'b' ELSE 'a' END

-- name: new_ids
SELECT nextval('taskbell_ids') FROM generate_series(1, $1::integer)                    -- postgres
UPDATE taskbell_ids SET last = last + $1 RETURNING last                                -- sqlite
