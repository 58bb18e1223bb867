-- name: heads
SELECT l.destination, coalesce(d.attempted_at, 0)
FROM taskbell_streams s JOIN taskbell_lanes l ON l.stream_id = s.id
JOIN taskbell_deliveries d ON d.id = (
    SELECT min(id) FROM taskbell_deliveries WHERE lane_id = l.id AND state = 'pending')
WHERE s.trigger_id = $1 AND s.task_id = $2 AND s.topic = $3

-- name: undelivered
SELECT t.name, d.state, count(*), max(d.reason)
FROM taskbell_streams s JOIN taskbell_events e ON e.stream_id = s.id
JOIN taskbell_deliveries d ON d.event_id = e.id
JOIN taskbell_lanes l ON l.id = d.lane_id JOIN taskbell_targets t ON t.id = l.target_id
WHERE s.trigger_id = $1 AND s.task_id = $2 AND s.topic = $3
    AND (d.state || '' = 'pending' OR d.state || '' = 'dead' AND d.attempted_at >= $4)
GROUP BY t.name, d.state ORDER BY t.name, d.state
