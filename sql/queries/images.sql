-- name: PutImage :exec
INSERT INTO images (image_id, record, url, sha256) VALUES (@image_id, @record, @url, @sha256)
ON CONFLICT (image_id) DO UPDATE SET record = excluded.record, url = excluded.url, sha256 = excluded.sha256;
