CREATE TABLE workflow_runs (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    name       TEXT NOT NULL,
    group_name TEXT NOT NULL,     -- with chat: who started it, and is told of it
    chat       TEXT NOT NULL,
    graph      TEXT NOT NULL,     -- JSON. It has no steps until the workflow's file has been read
    origin     INTEGER,           -- the run of a task or a webhook that lasts as long as this one
    state      TEXT NOT NULL,
    started_at INTEGER NOT NULL,
    ended_at   INTEGER,
    attend_at  INTEGER            -- when there is something to do for it
) STRICT;
CREATE INDEX workflow_runs_due ON workflow_runs (attend_at) WHERE attend_at IS NOT NULL;
CREATE INDEX workflow_runs_open ON workflow_runs (group_name) WHERE ended_at IS NULL;

-- A conversation that does one stage of a step.
CREATE TABLE workflow_jobs (
    conversation TEXT PRIMARY KEY,
    run          INTEGER NOT NULL REFERENCES workflow_runs ON DELETE CASCADE,
    step         TEXT NOT NULL,
    tuning       TEXT NOT NULL,   -- JSON
    ending       TEXT             -- JSON, from the job's end until the graph has taken that in
) STRICT;
CREATE INDEX workflow_jobs_by_run ON workflow_jobs (run, step);
