"""Where to put new sites, such as clinics. The name `sites` is taken by the public function."""
