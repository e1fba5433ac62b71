// A page that is opened from disk may not start a worker, so its search runs in a hidden frame.
// The theme fetches a script for this from a CDN unless one of ours has "iframe-worker" in its name.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      const scope = frame.contentWindow;
      scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));

      const script = scope.document.createElement("script");
      script.src = url;
      this.loaded = new Promise((resolve) => (script.onload = () => resolve(scope)));
      scope.document.head.append(script);
    }

    postMessage(data) {
      this.loaded.then((scope) => scope.dispatchEvent(new MessageEvent("message", { data })));
    }
  };
}
