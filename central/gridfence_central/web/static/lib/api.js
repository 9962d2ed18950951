// The API client. The token lasts as long as the tab, and travels only in the Authorization header.

const TOKEN_KEY = "gridfence-token";
const TIMEOUT_MS = 10_000;

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
  clear: () => sessionStorage.removeItem(TOKEN_KEY),
};

/** A refusal by central, or, with a status of 0, no answer at all. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
    this.isWrongRequest = status === 404 || status === 422; // Central itself is well.
  }
}

/** "?a=1&b=2", without the parameters that are blank. */
export function queryString(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => (value ?? "") !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

async function request(path, options = {}) {
  const headers = { Authorization: `Bearer ${token.get()}`, "Content-Type": "application/json" };
  let response;
  try {
    response = await fetch(`api/v1/${path}`, {
      headers,
      signal: AbortSignal.timeout(TIMEOUT_MS),
      ...options,
    });
  } catch {
    throw new ApiError(0, "Central is not answering.");
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new ApiError(response.status, problem.detail ?? `Central answered with status ${response.status}.`);
}

export async function get(path, parameters = {}) {
  return (await request(path + queryString(parameters))).json();
}

export function send(method, path, body) {
  return request(path, { method, body: JSON.stringify(body) });
}

export async function download(path, parameters, filename) {
  const response = await request(path + queryString(parameters), { signal: null });
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await response.blob());
  link.download = filename;
  link.click();
  URL.revokeObjectURL(link.href);
}
