-- name: SeeUnknownMacs :exec
INSERT INTO unknown_macs (mac, ip, edge_id) SELECT unnest(@macs::text[]), unnest(@ips::text[]), @edge_id
ON CONFLICT (mac) DO UPDATE SET ip = coalesce(nullif(excluded.ip, ''), unknown_macs.ip), edge_id = excluded.edge_id, last_seen = now();

-- name: TrimUnknownMacs :exec
DELETE FROM unknown_macs WHERE unknown_macs.mac IN (SELECT u.mac FROM unknown_macs u ORDER BY u.last_seen DESC OFFSET @keep);
