"""The batch job is the `shardsample` command. It is a program, and not a library.

It may import anything from `shardsample`, which imports nothing from it. Start with `command.run`:

- `usage` declares the flags, `arguments` reads them and any config file, and `settings` checks them
  and freezes them;
- `job` plans a run over files and publishes its result, on any engine;
- `local_engine`, `beam_engine` and `spark_engine` each run the passes in between, and
  `spark_readers` takes the inputs that only Spark can read;
- `console`, `shipping` and `spark_session` serve the engines.
"""
