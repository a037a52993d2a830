"""Alembic's entry point. `galecast init` runs it on a connection of its own."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table_schema="galecast")
with context.begin_transaction():
    context.run_migrations()
