// Calls to the public API. A request is { path, query?, body? }.

const KEY = "rbcv-api-key";

export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const setKey = (key) => sessionStorage.setItem(KEY, key);

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** Relative to the page, so that the service also works under a proxy's path prefix. */
function address({ path, query = [] }) {
  const url = new URL(path, location.href);
  url.search = new URLSearchParams(query.filter(([, value]) => value !== "")).toString().replace(/%3A/g, ":").replace(/%2C/g, ",");
  return url.href;
}

export async function send(request, headers = {}) {
  const { body } = request;
  const raw = typeof body === "string" || body instanceof Blob;
  let reply;
  try {
    reply = await fetch(address(request), {
      method: body === undefined ? "GET" : "POST",
      body: raw || body === undefined ? body : JSON.stringify(body),
      headers: hasKey() ? { ...headers, "X-API-Key": sessionStorage.getItem(KEY).replace(/[^ -~]/g, "?") } : headers,
      cache: "If-None-Match" in headers ? "no-store" : "default",
    });
  } catch {
    throw new ApiError("The service cannot be reached.", 0);
  }
  if (reply.ok || reply.status === 304) return reply;
  const problem = await reply.json().catch(() => ({}));
  throw new ApiError(problem.detail ?? `The service failed with status ${reply.status}.`, reply.status);
}

export const json = async (request) => (await send(request)).json();

export async function download(request, name) {
  const url = URL.createObjectURL(await (await send(request)).blob());
  rbcvPlots.element("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 1000);
}

export function curl(request) {
  const quoted = (text) => `'${text.replace(/'/g, "'\\''")}'`;
  const key = hasKey() ? ['-H "X-API-Key: $RBCV_API_KEY"'] : [];
  const body = request.body === undefined ? [] : ["-d", quoted(JSON.stringify(request.body))];
  return ["curl", quoted(address(request)), ...key, ...body].join(" ");
}
