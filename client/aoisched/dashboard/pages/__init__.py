"""The views, as NiceGUI pages. Every id reaches the browser as text, and never as markup."""
