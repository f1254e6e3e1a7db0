# One image for the scheduler, the workers and the job, since all must have the same version.
# From the repository's root:
#   docker build -f pipelines/kubernetes/Dockerfile -t REGISTRY/fcapm-dask .
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /source/
COPY fcapm_dask /source/fcapm_dask
RUN pip install --no-cache-dir '/source[s3]' && useradd --create-home fcapm
USER fcapm
WORKDIR /home/fcapm
ENV POLARS_MAX_THREADS=1 MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432
CMD ["fcapm", "--help"]
