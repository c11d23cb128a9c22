-- name: PutImage :exec
INSERT INTO images (image_id, record, url, sha256, credential_ref) VALUES (@image_id, @record, @url, @sha256, @credential_ref)
ON CONFLICT (image_id) DO UPDATE
SET record = excluded.record, url = excluded.url, sha256 = excluded.sha256, credential_ref = excluded.credential_ref;

-- The number is drawn under the row's lock, so that it only ever rises.
-- name: RequestImageCheck :one
UPDATE images SET latest_check = nextval('image_checks') WHERE image_id = @image_id RETURNING latest_check;

-- name: MarkImageSaved :exec
UPDATE images SET saved_check = latest_check WHERE image_id = @image_id;

-- name: ImageWithCredential :one
SELECT image_id FROM images WHERE credential_ref = @credential_ref LIMIT 1;

-- name: ImageOrders :many
SELECT image_id, ''::text AS version, record, latest_check FROM images
UNION ALL (
    SELECT DISTINCT ON (h.image_id, h.version) h.image_id, h.version, h.record, images.latest_check
    FROM image_holds h JOIN images USING (image_id)
    WHERE h.version <> '' AND (EXISTS (SELECT FROM queue WHERE run_id = h.holder)
        OR EXISTS (SELECT FROM rollouts WHERE rollout_id = h.holder AND finished_at IS NULL))
    ORDER BY h.image_id, h.version, h.first_check DESC)
ORDER BY 1, 2;

-- name: ReadImageReport :one
SELECT images.record AS image, images.latest_check, images.saved_check, coalesce(r.answered_check, 0)::bigint AS answered_check, r.record AS report
FROM images LEFT JOIN image_reports r ON r.image_id = images.image_id AND r.version = @version AND r.edge_id = @edge_id
WHERE images.image_id = @image_id FOR KEY SHARE OF images;

-- name: PutImageReport :exec
INSERT INTO image_reports (image_id, version, edge_id, answered_check, record) VALUES (@image_id, @version, @edge_id, @answered_check, @record)
ON CONFLICT (image_id, version, edge_id) DO UPDATE SET answered_check = excluded.answered_check, record = excluded.record
WHERE image_reports.answered_check <= excluded.answered_check;

-- One statement, so that each record and the answers to it are of the same moment.
-- name: ImagesWithReports :many
SELECT images.image_id, images.record AS image, images.saved_check, coalesce(edges.edge_id, '')::text AS edge_id,
       coalesce(edges.live_until > clock_timestamp(), false)::boolean AS live, coalesce(edges.prepares_images, false)::boolean AS prepares_images,
       coalesce(r.answered_check, 0)::bigint AS answered_check, r.record AS report
FROM images LEFT JOIN edges ON true
LEFT JOIN image_reports r ON r.image_id = images.image_id AND r.version = @version AND r.edge_id = edges.edge_id
WHERE images.image_id = ANY (@image_ids::text[])
ORDER BY images.image_id, edges.edge_id;

-- name: InsertImageHold :exec
INSERT INTO image_holds (holder, image_id, version, record, first_check) VALUES (@holder, @image_id, @version, @record, @first_check)
ON CONFLICT (holder, image_id) DO UPDATE SET version = excluded.version, record = excluded.record, first_check = excluded.first_check
WHERE image_holds.version = '';

-- name: ReadImageHold :one
SELECT record, first_check, checksum FROM image_holds WHERE holder = @holder AND image_id = @image_id;

-- name: SetHeldChecksum :exec
UPDATE image_holds SET checksum = @checksum WHERE holder = @holder AND image_id = @image_id AND checksum = '';

-- name: ForgetImageHolds :exec
DELETE FROM image_holds h
WHERE NOT EXISTS (SELECT FROM queue WHERE run_id = h.holder) AND NOT EXISTS (SELECT FROM rollouts WHERE rollout_id = h.holder);

-- name: ForgetImageReports :exec
DELETE FROM image_reports r
WHERE NOT EXISTS (SELECT FROM edges WHERE edges.edge_id = r.edge_id)
   OR (r.version <> '' AND NOT EXISTS (SELECT FROM image_holds h WHERE h.image_id = r.image_id AND h.version = r.version));

-- name: PutImagePart :exec
INSERT INTO image_parts (sha256, part, file_bytes, data) VALUES (@sha256, @part, @file_bytes, @data)
ON CONFLICT (sha256, part) DO UPDATE SET file_bytes = excluded.file_bytes, data = excluded.data, stored_at = now();

-- name: ReadImagePart :one
SELECT data, file_bytes FROM image_parts WHERE sha256 = @sha256 AND part = @part;

-- name: CountImageParts :one
SELECT count(*) AS parts, coalesce(max(file_bytes), 0)::bigint AS file_bytes FROM image_parts WHERE sha256 = @sha256;

-- name: ForgetImageParts :exec
DELETE FROM image_parts p
WHERE p.stored_at < now() - interval '1 day'
  AND NOT EXISTS (SELECT FROM images WHERE images.url = 'upload:' || p.sha256)
  AND NOT EXISTS (SELECT FROM image_holds h JOIN rollouts ON rollout_id = h.holder WHERE h.version = p.sha256 AND finished_at IS NULL);
