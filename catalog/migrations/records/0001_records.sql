CREATE TABLE records (
    seq BIGINT PRIMARY KEY,
    kind TEXT NOT NULL,
    recorded_at BIGINT NOT NULL,
    user_id BIGINT,
    body TEXT NOT NULL
);

CREATE INDEX records_by_kind ON records (kind, seq);
CREATE INDEX records_by_user ON records (kind, user_id, seq);
