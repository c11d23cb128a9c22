-- name: ReportEdge :exec
INSERT INTO edges (edge_id, revision, machine_count, last_error, last_seen, live_until, boot_files, requests, prepares_images)
VALUES (@edge_id, CASE WHEN is_boot_position(@revision::bigint, @stamp::timestamptz) THEN @revision::bigint ELSE -1 END,
        @machine_count, @last_error, now(), now() + make_interval(secs => @live_seconds::float8), coalesce(@boot_files::text[], '{}'), @requests,
        @prepares_images)
ON CONFLICT (edge_id) DO UPDATE SET revision = excluded.revision, machine_count = excluded.machine_count,
    last_error = excluded.last_error, last_seen = excluded.last_seen, live_until = excluded.live_until,
    boot_files = excluded.boot_files, requests = excluded.requests, prepares_images = excluded.prepares_images;

-- name: LiveEdges :many
SELECT edge_id, revision FROM edges WHERE live_until > clock_timestamp() ORDER BY edge_id;

-- name: ForgetGoneEdges :exec
DELETE FROM edges WHERE last_seen < now() - interval '7 days';
