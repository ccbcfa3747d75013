FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/rbcv
RUN /opt/rbcv/bin/pip install --no-cache-dir ".[cluster]"

FROM python:3.11-slim
COPY --from=build /opt/rbcv /opt/rbcv
RUN useradd --uid 10001 --create-home rbcv && install -d -o rbcv /store
ENV PATH=/opt/rbcv/bin:$PATH RBCV_STORE=/store RBCV_HOST=0.0.0.0
USER 10001
WORKDIR /home/rbcv
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s CMD ["python", "-c", "import os, urllib.request as u; u.urlopen('http://127.0.0.1:' + os.environ.get('RBCV_PORT', '8000') + '/health/ready')"]
CMD ["rbcv", "serve"]
