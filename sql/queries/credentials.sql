-- name: PutCredential :exec
INSERT INTO credentials (credential_id, record, username, sealed) VALUES (@credential_id, @record, @username, @sealed)
ON CONFLICT (credential_id) DO UPDATE SET record = excluded.record, username = excluded.username, sealed = excluded.sealed;


