-- +goose Up
-- +goose StatementBegin
-- What a search for a user looks in. The index spares it reading whole accounts.
ALTER TABLE accounts ADD COLUMN search_text TEXT NOT NULL DEFAULT '';
UPDATE accounts SET search_text = coalesce(username, '');
CREATE INDEX accounts_search ON accounts (username, backend, search_text);
CREATE INDEX accounts_disabled ON accounts (username) WHERE disabled;
CREATE INDEX accounts_former ON accounts (id) WHERE username IS NULL;

-- When the account last opened the console.
ALTER TABLE accounts ADD COLUMN operator_at BIGINT NOT NULL DEFAULT 0;

CREATE INDEX sessions_started ON sessions (started_at, id);

-- Each filter of the audit trail has an index that yields its events in order of time.
-- They hold the time as an expression, which audit_at cannot answer. PostgreSQL would
-- otherwise walk that index, and all of it for a value that never occurs.
-- A login that succeeds adds nothing to the last three.
DROP INDEX audit_account;
CREATE INDEX audit_account ON audit (account_id, (at + 0)) WHERE account_id <> '';
CREATE INDEX audit_kind ON audit (kind, (at + 0), at, weight); -- with all that the chart needs
CREATE INDEX audit_address ON audit (address, (at + 0)) WHERE address <> '';
CREATE INDEX audit_application ON audit (application, (at + 0)) WHERE application <> '';
CREATE INDEX audit_reason ON audit (reason, (at + 0)) WHERE reason <> '';
CREATE INDEX audit_actor ON audit (actor, (at + 0)) WHERE actor <> '';
CREATE INDEX audit_typed_name ON audit (lower(username), (at + 0)) WHERE account_id = '';
-- +goose StatementEnd
