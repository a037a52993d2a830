-- Grafana's login. `galecast init` lets galecast_analyst read the views, and nothing else.
\getenv password ANALYST_PASSWORD
DO $$ BEGIN CREATE ROLE galecast_analyst NOLOGIN; EXCEPTION WHEN duplicate_object THEN NULL; END $$;
CREATE ROLE grafana LOGIN PASSWORD :'password' IN ROLE galecast_analyst;
-- With months of scores, compiling a rolling view takes longer than running it.
ALTER ROLE grafana SET jit = off;
