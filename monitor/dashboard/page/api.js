// Calls to the server. The token arrives in the address's fragment, which a browser never sends, and is
// then kept for this tab alone.

const patience = 15000;

export function takeToken() {
  const given = /^#token=([\w-]+)$/.exec(location.hash);
  if (!given) return;
  sessionStorage.setItem("token", given[1]);
  history.replaceState(null, "", location.pathname);
}

export async function call(path, method = "GET") {
  let response;
  try {
    response = await fetch(`api/${path}`, {
      method,
      headers: { Authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` },
      signal: AbortSignal.timeout(patience),
    });
  } catch {
    throw new Error("the dashboard's server does not answer: run `shoal up` on its machine");
  }
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}
