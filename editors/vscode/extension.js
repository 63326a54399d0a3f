const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

async function activate() {
  const command = vscode.workspace.getConfiguration("compartc").get("path");
  client = new LanguageClient("compartc", { command, args: ["lsp"] }, { documentSelector: [{ language: "comp" }] });
  try {
    await client.start();
  } catch {
    vscode.window.showErrorMessage(
      `Cannot start "${command} lsp". Install compartc with its lsp extra, and set compartc.path if it is not on the PATH.`,
    );
  }
}

function deactivate() {
  return client?.isRunning() ? client.stop() : undefined;
}

module.exports = { activate, deactivate };
