-- name: QueueGauges :one
SELECT count(*) FILTER (WHERE owner IS NULL) AS waiting, count(*) FILTER (WHERE owner IS NOT NULL) AS claimed,
       coalesce((SELECT extract(epoch FROM now() - created_at) FROM runs
                 WHERE runs.run_id = (SELECT min(q.run_id) FROM queue q WHERE q.owner IS NULL)), 0)::float8 AS oldest_seconds,
       (SELECT count(*) FROM executors WHERE expires_at > now()) AS executors,
       coalesce((SELECT extract(epoch FROM now() - ts) FROM event_outbox ORDER BY id LIMIT 1), 0)::float8 AS relay_seconds
FROM queue;

-- name: MachineGauges :many
SELECT effective_state, count(*) AS machines, count(*) FILTER (WHERE conditions @> '{"NeedsIntervention": true}') AS need_intervention,
       count(*) FILTER (WHERE conditions @> '{"Degraded": true}') AS degraded
FROM machines GROUP BY effective_state;

-- name: DeliveryGauges :many
SELECT name, coalesce((SELECT extract(epoch FROM now() - ts) FROM events WHERE events.seq > deliveries.seq ORDER BY events.seq LIMIT 1), 0)::float8 AS lag_seconds
FROM deliveries;

-- name: ServerSettings :one
SELECT split_part(current_setting('server_version'), ' ', 1)::text AS version,
       (current_setting('fsync') = 'on' AND current_setting('synchronous_commit') <> 'off')::boolean AS durable;
