"""The commands' persistent cache of compiled programs."""

import os

import click

_CACHE_BYTES = 2**29


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been told otherwise."""
    import jax
    import platformdirs

    from jaxcsi.run.cache import mending_cache

    click.get_current_context().with_resource(mending_cache())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = platformdirs.user_cache_path("jaxcsi") / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only costs time
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
